"""One question, min h(c + J d) + d' B d / 2 + mu |d|^2 / 2, and several ways to answer it."""
