"""The one reader of users' tables: any usual file in, named and typed columns out."""
