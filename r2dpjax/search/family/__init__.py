"""The solver that searches a family of laws, under any guarantee and for any metric."""
