"""What people type and save: settings, lists, spreadsheets and JSON."""
