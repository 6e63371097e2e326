"""What makes a map a differentiable torch operation. The maps themselves are in `maps`."""
