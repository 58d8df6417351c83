// Package recipes holds code that the docs print or point to, for applications to copy. The tests
// beside it run it.
package recipes
