// Package signin is the code that the docs print for signing in, which the tests run.
package signin
