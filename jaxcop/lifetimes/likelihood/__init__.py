"""The likelihood and the posterior of a model of lifetimes. Everything here is pure."""
