"""All that guesses: which measurements count, their noise, the weights and the parameters."""
