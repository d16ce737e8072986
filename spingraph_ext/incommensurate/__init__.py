"""Order with one irrational ±q, alone or with Γ, on arrays. docs/incommensurate.md describes it."""
