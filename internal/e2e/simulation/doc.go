// Package simulation runs real Redis stores against a model of Redis and of the network, on a
// clock of its own, so that a fault can strike at the worst moment.
package simulation
