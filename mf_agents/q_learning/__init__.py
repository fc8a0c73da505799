"""The unified q-learning algorithm: one loop, with estimators, models and updates that plug in."""
