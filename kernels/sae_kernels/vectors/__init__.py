"""Areas that each have a vector of direct estimates: over responses, or over periods."""
