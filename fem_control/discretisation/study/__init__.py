"""A study: a chain of copies for each scenario."""
