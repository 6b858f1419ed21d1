"""Speed and memory beside peers. Run them with nothing else running."""
