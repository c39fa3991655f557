"""A model's rows as checked arrays, and grids of new points."""
