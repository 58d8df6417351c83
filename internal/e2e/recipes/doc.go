// Package recipes holds code for applications to copy. The docs print it or link to it, and the
// tests in the parent directory run it.
package recipes
