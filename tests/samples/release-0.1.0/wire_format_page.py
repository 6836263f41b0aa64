import json
import numpy as np
import zmq

xy = np.array([[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5], [1, 0], [0, 1]])
stream = {"rate": 10_000, "array": {"wavelength": 1.0, "positions": xy.tolist()}}
wave = np.exp(2j * np.pi * xy @ [0.6124, 0.3536])
with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
    socket.bind("tcp://127.0.0.1:5555")
    for index in range(0, 10_000, 500):
        noise = np.random.default_rng(index).standard_normal((500, 14)).view(complex)
        samples = (noise[:, :1] * wave + 0.03 * noise[:, 1:]).astype("<c8")
        header = {"version": 1, "type": "snapshots", "index": index, "stream": stream}
        header["samples"] = {"dtype": "complex64", "shape": samples.shape, "frame": 1}
        socket.send_multipart([json.dumps(header).encode(), samples])
    socket.send_json({"version": 1, "type": "end"})
