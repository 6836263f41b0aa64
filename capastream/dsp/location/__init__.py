"""From bearings to places.

In: each station's bearings, as they come. Out: fixes with ids and error ellipses. Each station's
bearings are first linked into tracks, which sheds the wild ones. The tracks' lines of bearing are
then crossed by weighted least squares on the ellipsoid, and every way to share them among
transmitters is weighed.
"""
