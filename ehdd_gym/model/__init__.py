"""The physics, a concept to a file; `arrays` reduces it to the tables that everything else reads."""
