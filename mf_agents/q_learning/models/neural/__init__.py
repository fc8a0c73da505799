"""The default model: networks for J and the policy, and a learnt model of one step."""
