"""Judging an answer: how a solve ended, and what may be claimed for it."""
