"""The int8 depthwise convolution."""
