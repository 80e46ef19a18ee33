"""What a learner is, and the built-in ones, which `registry` lists."""
