from virmalab.inference.gradients.chain_rule import measure_gradients as measure_gradients  # forwarding
