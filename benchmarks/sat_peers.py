"""What people use in place of `smooth` and `sat`."""

import cv2
import numpy as np
from skimage.color import rgb2lab
from skimage.restoration import denoise_tv_chambolle
from sklearn.cluster import KMeans


def literal_aitv(f: np.ndarray, lam: float, mu: float, alpha: float = 0.5) -> np.ndarray:
    """Algorithm 2 of Bui et al. as printed, for a grey picture with no blur, in NumPy."""

    def transfer(axis: int) -> np.ndarray:
        impulse = np.zeros(f.shape)
        impulse[0, 0] = 1
        return np.fft.fft2(impulse - np.roll(impulse, 1, axis))

    nabla = np.stack([transfer(0), transfer(1)])
    laplacian, data = -(np.abs(nabla) ** 2).sum(0), lam * np.fft.fft2(f)
    u, w, z, delta = f, np.zeros(nabla.shape), np.zeros(nabla.shape), 1.0
    for _ in range(300):
        top = data + delta * (nabla.conj() * np.fft.fft2(w - z / delta)).sum(0)
        previous, u = u, np.fft.ifft2(top / (lam - (mu + delta) * laplacian)).real
        edges = np.stack([u - np.roll(u, 1, 0), u - np.roll(u, 1, 1)])
        y, beta = edges + z / delta, 1 / delta
        size = np.abs(y)
        xi = np.sign(y) * np.maximum(size - beta, 0)
        length = np.maximum(np.sqrt((xi**2).sum(0)), 1e-30)
        first = size[0] >= size[1]
        sparse = np.stack([first, ~first]) * np.sign(y) * np.maximum(size + (alpha - 1) * beta, 0)
        w = np.where(size.max(0) > beta, (length + alpha * beta) * xi / length, sparse)
        z = z + delta * (edges - w)
        delta *= 1.25
        if np.linalg.norm(u - previous) < 1e-4 * np.linalg.norm(u):
            break
    return u


def tv_kmeans(image: np.ndarray, k: int, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """scikit-image's TV, Lab for colour, and scikit-learn's k-means: labels and region means."""
    is_color = image.ndim == 3
    smoothed = denoise_tv_chambolle(image, weight, channel_axis=-1 if is_color else None)
    values = smoothed.reshape(-1, 3 if is_color else 1)
    features = np.hstack([values, rgb2lab(values.clip(0, 1))]) if is_color else values
    features = (features - features.min(0)) / np.ptp(features, axis=0)
    model = KMeans(k, n_init=5, random_state=0).fit(features)
    means = model.cluster_centers_[:, : values.shape[1]] * np.ptp(values, axis=0) + values.min(0)
    ranks = means.sum(1).argsort().argsort()
    return ranks[model.labels_].reshape(image.shape[:2]), means[model.labels_].reshape(image.shape)


def opencv_kmeans(image: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """OpenCV's quickest like: a median and a bilateral filter, and k-means on a sample of RGB and Lab."""
    smoothed = cv2.bilateralFilter(cv2.medianBlur(image, 3), 7, 0.3, 3)
    features = np.dstack([smoothed, cv2.cvtColor(smoothed, cv2.COLOR_RGB2Lab)]).reshape(-1, 6)
    low, width = features[::37].min(0), np.ptp(features[::37], axis=0)
    features, stop = (
        (features - low) / width,
        (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 30, 1e-2),
    )
    centers = cv2.kmeans(features[::37].copy(), k, None, stop, 5, cv2.KMEANS_PP_CENTERS)[2]
    labels = (features @ centers.T - (centers**2).sum(1) / 2).argmax(1).reshape(image.shape[:2])
    return labels, (centers * width + low)[:, :3][labels]
