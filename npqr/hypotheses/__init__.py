"""The tests. Each gives plain numbers and words, from which `results` makes a TestResult."""
