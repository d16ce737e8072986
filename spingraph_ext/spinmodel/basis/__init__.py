"""The terms that a crystal allows, and how a configuration's spins sit on that crystal. It holds no values."""
