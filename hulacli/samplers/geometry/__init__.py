"""What the integrated methods are given: mode, curvature, integration rule, reparameterisation, other modes."""
