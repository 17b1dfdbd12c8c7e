"""What the models that rest on the nested-error model share: its sampler, its twin and its parameters."""
