"""Random effects under maximum likelihood: the Laplace approximation and adaptive quadrature."""
