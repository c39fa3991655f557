"""The outcomes of tests."""
