"""Integer layer norm and RMS norm."""
