"""Tests of a curve over windows of several widths."""
