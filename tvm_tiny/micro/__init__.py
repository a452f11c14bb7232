"""Building generated C and running it, on the host or an emulated core."""
