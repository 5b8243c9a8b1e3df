"""Random effects: their covariances, and their integral by quadrature or the Laplace approximation."""
