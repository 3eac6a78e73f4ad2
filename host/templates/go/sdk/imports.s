// With this file, the functions of imports.go compile on any system, for editors and go vet.
