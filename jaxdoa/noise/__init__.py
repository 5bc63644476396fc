"""What a user may say of the noise: its form, in `models`, or its covariance, in `whitening`."""
