"""What the bodies for cores without SIMD share (Cortex-M0, M0+, M3): two exact products from each multiplication."""
