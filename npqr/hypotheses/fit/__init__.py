"""Tests of a parametric model."""
