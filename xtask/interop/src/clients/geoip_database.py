"""Writes a MaxMind database of over 20 MB, with loopback in a country.

Usage: geoip_database.py FILE COUNTRY
"""

import sys

from mmdb_writer import MMDBWriter
from netaddr import IPSet

writer = MMDBWriter(ip_version=6, ipv4_compatible=True, database_type="GeoLite2-City")
for number in range(20_000):
    record = {"country": {"iso_code": "XX"}, "city": {"names": {"en": f"{number:01000}"}}}
    writer.insert_network(IPSet([f"10.{number >> 8}.{number & 255}.0/24"]), record)
writer.insert_network(IPSet(["127.0.0.0/8"]), {"country": {"iso_code": sys.argv[2]}})
writer.to_db_file(sys.argv[1])
