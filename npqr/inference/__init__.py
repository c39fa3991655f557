"""The algebra of errors: influence, dependence, standard errors and bands."""
