"""An adaptive search whose runs go through a queue, with all its state in one folder."""
