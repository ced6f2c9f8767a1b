"""From files or arrays, and what the user says of them, to the problems that are solved."""
