"""All that guesses: which measurements count, their noise, the weights and the parameters.

`settings.estimate` is the way in, and returns what the solvers need.
"""
