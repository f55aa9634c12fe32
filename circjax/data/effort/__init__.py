"""When, and how hard, each part of the cycle was watched."""
