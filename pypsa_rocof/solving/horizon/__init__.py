"""A long horizon as windows: rolled one after another, or cut out and solved side by side."""
