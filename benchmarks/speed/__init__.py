"""Speed, memory and scaling. Each function returns one section of the results."""
