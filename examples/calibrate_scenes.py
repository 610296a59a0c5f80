"""Calibrate a simulated cloudy scene to a reference, and keep the calibration."""

import gpukit

pair = gpukit.datasets.scene_pair(changed=0.3, cloud=0.3)
calibration = gpukit.calibrate(pair.subject, pair.reference)
print(calibration.summary())
print("\nplanted gains:", pair.gain)

calibrated = calibration.apply(pair.subject)
clear = ~(pair.changed | pair.cloud)
for name, image in (("before", pair.subject.astype(float)), ("after", calibrated)):
    print(
        f"mean difference on clear land {name}: {abs(image - pair.reference)[:, clear].mean():.2f}"
    )

calibration.save("calibration.json")
calibration.plot(pair.subject, pair.reference).savefig("calibration.png")
