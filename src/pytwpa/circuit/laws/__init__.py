"""One class for each nonlinear law. `law.Law` says what a class holds; `kinds` registers them."""
