"""Changes in who talks to whom: finding, placing, explaining and remembering them."""
