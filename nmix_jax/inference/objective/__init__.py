"""The log-likelihood of a whole survey, in the coordinates that searches and samplers move in."""
