"""The float64 boundary, argument checks, special functions, quadrature and roots."""
