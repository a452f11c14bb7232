"""Dense layers and convolutions: a matrix of weights, in any format, applied to rows of int8."""
