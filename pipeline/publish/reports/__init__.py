"""What people read: HTML pages and the timetable workbook."""
