"""A language model as a firm. It is ours: the paper names such firms, but does not test them."""
