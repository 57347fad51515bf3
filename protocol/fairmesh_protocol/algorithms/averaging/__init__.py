"""Local averaging: each agent solves an LP on its ball, and the solutions are averaged."""
