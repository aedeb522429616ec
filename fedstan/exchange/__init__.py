"""What travels between sites: schemas, saving and loading, disclosure rules. Internal."""

from fedstan.exchange.disclosure import Disclosure
from fedstan.exchange.file import Message, saved_text, sealed
from fedstan.exchange.messages import Broadcast, FitRecord, Reply, chart_of, check_replies, plan_of
from fedstan.exchange.summary import Summary
