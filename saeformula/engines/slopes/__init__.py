"""What the linear and the Box-Cox mixed models share: correlated random slopes. Private."""
