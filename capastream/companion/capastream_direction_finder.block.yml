id: capastream_direction_finder
label: capastream Direction Finder
category: '[capastream]'
flags: [python]

parameters:
- id: channels
  label: Antennas
  dtype: int
  default: '5'
  hide: part
- id: geometry
  label: Array
  dtype: enum
  default: ring
  options: [ring, clockwise, line, file]
  option_labels: [Ring (anticlockwise), Ring (clockwise), Line, Array file]
- id: radius
  label: Radius (m)
  dtype: real
  default: '0.25'
  hide: ${ 'none' if geometry in ('ring', 'clockwise') else 'all' }
- id: spacing
  label: Spacing (m)
  dtype: real
  default: '0.3'
  hide: ${ 'none' if geometry == 'line' else 'all' }
- id: array_file
  label: Array File
  dtype: file_open
  hide: ${ 'none' if geometry == 'file' else 'all' }
- id: rate
  label: Sample Rate
  dtype: real
  default: samp_rate
- id: frequency
  label: Center Freq (Hz)
  dtype: real
  default: '433.92e6'
- id: heading
  label: Heading (deg)
  dtype: raw
  default: None
- id: select
  label: Channel
  dtype: raw
  default: None
- id: window
  label: Window
  dtype: string
  default: 100ms
- id: idle
  label: With No Track
  dtype: raw
  default: float('nan')
  hide: part
- id: options
  label: More Options
  dtype: string
  hide: part

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${ channels }

outputs:
- label: bearing
  domain: stream
  dtype: float
  optional: true
- id: updates
  domain: message
  optional: true

asserts:
- ${ channels >= 2 }
- ${ rate > 0 }
- ${ frequency > 0 }
- ${ geometry != 'file' or len(array_file) > 0 }

templates:
  imports: |-
    import sys; sys.path.append(FOLDER); import capastream_grc
  make: |-
    capastream_grc.DirectionFinder(
        channels=${channels},
    % if geometry == 'file':
        array=${array_file},
    % elif geometry == 'line':
        array=capastream_grc.Line(${spacing}),
    % else:
        array=capastream_grc.Ring(${radius}, clockwise=${geometry == 'clockwise'}),
    % endif
        rate=${rate},
        frequency=${frequency},
        heading=${heading},
        select=${select},
        window=${window},
        options=${options},
        idle=${idle})
  callbacks:
  - set_rate(${rate})
  - set_frequency(${frequency})

documentation: |-
  Finds and tracks directions of arrival. Wire one coherent complex stream to each input, in the array's order. Antenna 0 of a ring points ahead.

  Heading: the compass bearing of that direction. With None, it is the array file's; without one, bearings count clockwise from ahead.
  Channel: None for the whole band, (offset, width) in Hz, or "auto" for every signal.
  Window: a time such as 100ms, or a number of samples.
  More Options: for `capastream track`, such as --dashboard 8600 --calibration gains.json

  bearing: degrees clockwise from north, about 100 a second, of one confirmed track. With none it is NaN, for which a QT GUI Compass draws no needle. A QT GUI Number Sink shows NaN as 0, and an averaging block keeps it: give those another value under With No Track.
  updates: a dictionary for each update, with every detection and track.

  The block starts and stops capastream itself. The first start can take a quarter of a minute.

file_format: 1
