CREATE INDEX notes_by_user ON notes(user);
