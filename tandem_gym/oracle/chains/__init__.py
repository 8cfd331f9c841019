"""The Markov chain of one fixed policy."""
